"""Q2–Q1 finite elements on a box, distributed by DMDAs."""
