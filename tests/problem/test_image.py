"""-solid from an image file."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from launch import difference, solved
from PIL import Image

import pstokes
from pstokes.problem.settings import Settings, content

DOMAIN = (1, 3, 0, 1)
X, Y = np.meshgrid(1 + (np.arange(160) + 0.5) / 80, 1 - (np.arange(80) + 0.5) / 80)
DISTANCE = np.hypot(X - 1.6, Y - 0.65) - 0.2
LIGHT = np.clip(0.5 + 80 * DISTANCE, 0, 1)  # a disc with a smoothed edge, away from every line of symmetry
GREY = np.round(255 * LIGHT).astype(np.uint8)


def drawn(colour):
    return np.dstack([np.broadcast_to(np.uint8(colour), (*GREY.shape, 3)), 255 - GREY])


IMAGES = {
    **dict.fromkeys(["a.png", "a.tif", "a.bmp", "a.JPG", "a.gif", "a.pgm"], GREY),
    "bits.tif": LIGHT > 0.5,
    "labels.png": (LIGHT > 0.5).astype(np.uint8),
    "twelve bits.png": (300 + 3000 * LIGHT).astype(np.uint16),
    "float.tiff": LIGHT.astype(np.float32),
    "red.png": np.dstack([255 + 0 * GREY, GREY, GREY]),
    "black on nothing.png": drawn((0, 0, 0)),
    "white on nothing.png": drawn((255, 255, 255)),
    "margin.png": np.dstack([GREY * (X < 2.5), 255 * (X < 2.5)]).astype(np.uint8),
}


@pytest.mark.parametrize("name", IMAGES)
def test_every_kind_of_image_gives_the_same_disc(name):
    Image.fromarray(IMAGES[name]).save(name)
    solid = pstokes.Problem(solid=name, domain=DOMAIN, target_u="y, 0").solid
    clear = abs(DISTANCE) > 0.005
    assert np.array_equal(solid(X, Y)[clear], DISTANCE[clear] < 0)
    assert np.array_equal(solid(X, Y, 0 * X + 7), solid(X, Y))


def test_orientation_pages_and_a_new_domain():
    exif = Image.Exif()
    exif[274] = 6  # to be shown a quarter turn clockwise
    Image.fromarray(np.rot90(GREY)).save("turned.jpg", exif=exif)
    problem = dataclasses.replace(pstokes.Problem(solid=Path("turned.jpg"), target_u="y, 0"), domain=DOMAIN)
    assert problem.solid(np.array([1.6, 1.6, 2.4]), np.array([0.65, 0.35, 0.65])).tolist() == [True, False, False]
    Image.fromarray(np.rot90(GREY)).save("turned.tif", tiffinfo={274: 6}, compression="tiff_lzw")
    assert np.array_equal(dataclasses.replace(problem, solid="turned.tif").solid(X, Y), LIGHT < 0.5)
    Image.fromarray(GREY).save("stack.tif", save_all=True, append_images=[Image.fromarray(255 + 0 * GREY)])
    stack = pstokes.Problem(solid="stack.tif", domain=(*DOMAIN, 0, 4), target_u="y, 0, 0")
    assert stack.solid(np.full(2, 1.6), np.full(2, 0.65), np.array([1.9, 2.1])).tolist() == [True, False]
    assert content(stack, Settings()) != content(dataclasses.replace(stack, solid="turned.jpg"), Settings())


def test_bad_images_are_refused():
    Image.fromarray(GREY).save("wide.png")
    Image.fromarray(0 * GREY).save("black.png")
    Path("cut.png").write_bytes(Path("wide.png").read_bytes()[:200])
    Path("text.png").write_text("x < 1")
    causes = {
        "wide": "the -domain",
        "black": "one shade",
        "cut": "truncated",
        "text": "no image",
        "no": "No such",
    }
    for name, cause in causes.items():
        with pytest.raises(pstokes.InputError, match=cause):
            pstokes.solve(pstokes.Problem(solid=f"{name}.png", cells=4))
    assert pstokes.Problem(solid="x<1.e0").solid == "x<1.e0"


def test_a_flow_around_an_image_is_that_around_its_formula():
    Image.fromarray(GREY).save("disc.tif")
    options = "-domain 1,3,0,1 -cells 28,14 -control_region 0 -walls fixed,outflow,fixed,fixed -wall_u y*(1-y),0"
    ours = solved(*options.split(), "-solid", "disc.tif", ranks=2)
    theirs = pstokes.solve(pstokes.Problem(solid="hypot(x-1.6,y-0.65)<0.2"), options=options)
    # The gap is 12 pixels wide, so a surface that is off by a tenth of a pixel changes the flow beside it by 3%.
    assert difference(ours.velocity, theirs.velocity) < 0.03 and "-solid disc.tif" in ours.command
