"""Time fpfs 3.1.1 and impt 0.1.2, as black boxes, on an image that speed.py saved. It needs Python 3.11."""

import json
import sys
import time

import fpfs
import impt
import numpy as np

data = np.load(sys.argv[1])
image, stamp = data["image"], data["psfs"][0, 0]


def centred(side):
    """Pad the PSF so that its centre is pixel side // 2."""
    before = side // 2 - len(stamp) // 2
    return np.pad(stamp, (before, side - before - len(stamp)))


keywords = {"pix_scale": 0.2, "sigma_arcsec": 0.52, "sigma_detect": 0.52}
power = np.full((64, 64), float(data["variance"]) * 64**2)
covariance = np.array(fpfs.image.measure_noise_cov(centred(64), **keywords).measure(power))
task, whole_psf = fpfs.image.measure_source(centred(64), **keywords), centred(len(image))
functions = impt.fpfs.future.prepare_func_e(
    cov_mat=covariance, c0=6.0, c2=25.0, alpha=0.83, beta=0.18, r2_min=0.05
)
sigma0, sigma_v = np.sqrt(covariance[0, 0]) * 0.2**2, np.sqrt(covariance[7, 7]) * 0.2**2


def shear():
    """Go from pixels to g1 alone, on the candidates that the paper's weights can reach."""
    peaks = task.detect_sources(image, whole_psf, thres=10.19 * sigma0, thres2=-0.905 * sigma_v, bound=37)
    modes = task.measure(image, peaks)
    we, we_bias, response, response_bias = (float(function.evaluate(modes).sum()) for function in functions)
    return (we - we_bias) / (response - response_bias), len(modes)


print("g1 and the number of candidates:", shear(), file=sys.stderr)
start = time.perf_counter()
shear()
print(json.dumps([time.perf_counter() - start]))
