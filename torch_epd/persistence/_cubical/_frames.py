"""A frame of one pixel around each image of a batch."""

import numpy as np


def framed(images: np.ndarray, filler: float) -> np.ndarray:
    """In the filler's dtype."""
    result = np.full((len(images), *(side + 2 for side in images.shape[1:])), filler)
    inside(result)[...] = images
    return result


def inside(images: np.ndarray) -> np.ndarray:
    """A view of the images without their frames."""
    return images[(slice(None), *[slice(1, -1)] * (images.ndim - 1))]
