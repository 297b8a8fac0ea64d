"""What users write and read: expressions, point data, result files and pictures. Nothing here needs PETSc."""
