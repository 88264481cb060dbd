"""The flux of one count, from the units and zero points that headers state."""

from __future__ import annotations

import logging
import math
import re
from typing import NamedTuple

import astropy.units as u

from ..errors import InputError
from .files import Cards, number
from .planes import Plane

_LOG = logging.getLogger(__name__)
AB_ZERO_POINT_OF_NJY = 31.4
_NANOMAGGY = 10 ** (0.4 * (AB_ZERO_POINT_OF_NJY - 22.5))
# AB magnitudes of one count. MAGZPT, which is of one count a second, is dealt with apart.
_ZERO_POINTS = "MAGZERO MAGZP PHOTZP PHOT_ZP ZEROPT ZEROPNT ZEROPOINT ZP_AB ZPAB ABMAGZP ZPT ZP".split()
# Spellings that astropy does not know, or knows only in one case. MJy and mJy are left as they are.
_SPELLINGS = {
    r"nano-?magg(y|ie|ies|ys)|nmgy|nmaggy": f"{_NANOMAGGY!r} nJy",
    r"magg(y|ie|ies)|mgy": f"{_NANOMAGGY * 1e9!r} nJy",
    r"njy|nano-?j(y|anskys?)": "nJy",
    r"[uµμ]jy|mujy|micro-?j(y|anskys?)": "uJy",
    r"milli-?j(y|anskys?)": "mJy",
    r"jy|janskys?": "Jy",
    r"mjy(?= */ *(sr|ster))": "MJy",
    r"sr|ster(ad(ian)?)?": "sr",
    r"pix|pixels?|px": "pix",
    r"arcsec(?=\b|2)": "arcsec",
}


class Calibration(NamedTuple):
    """The nJy in one count, and where that is stated. With no ``source`` it is stated nowhere."""

    njy: float
    source: str = ""


def calibrate(plane: Plane, pixel_scale: float, zero_point: float | None) -> Calibration:
    """Take the zero point given, or else afw's ``PhotoCalib``, BUNIT, or a zero-point keyword."""
    cards = plane.cards
    unit = flux_unit(cards, pixel_scale)
    keyword = _from_keywords(cards)
    if zero_point is not None:
        found = _from_zero_point(zero_point, "--zero-point")
    elif (table := plane.file.table("PhotoCalib")) is not None:
        found = Calibration(float(table["calibrationMean"][0]), "the mean of PhotoCalib")
    else:
        found = unit or keyword or Calibration(1.0)
        if unit and keyword and not math.isclose(unit.njy, keyword.njy, rel_tol=0.01):
            _LOG.warning("In %s, %s disagrees with %s, which is used.", plane, keyword.source, unit.source)
    if not 1e-25 < found.njy < 1e25:
        raise InputError(
            f"By {found.source}, one count of {plane} is {found.njy:g} nJy, which cannot be. Give the right "
            "--zero-point."
        )
    return found


def flux_unit(cards: Cards, pixel_scale: float) -> Calibration | None:
    """Read BUNIT as a flux density: in a pixel, or per solid angle. Give `None` if it is neither."""
    unit = parse_unit(cards)
    for area in (1, u.pix, pixel_scale**2 * u.arcsec**2):
        if unit is not None and (flux := 1.0 * unit * area).unit.is_equivalent(u.nJy):
            return Calibration(float(flux.to_value(u.nJy)), f"BUNIT = {cards['BUNIT']!r}")
    return None


def parse_unit(cards: Cards) -> u.UnitBase | None:
    """Read BUNIT, or give `None` if it is absent or unknown."""
    text = str(cards.get("BUNIT", "")).strip()
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(rf"(?<![a-z])({pattern})(?![a-z])", spelling, text, flags=re.IGNORECASE)
    unit = u.Unit(text, parse_strict="silent") if text else None
    return unit if isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit) else None


def _from_zero_point(magnitude: float, name: str) -> Calibration:
    exponent = 0.4 * (AB_ZERO_POINT_OF_NJY - magnitude)
    return Calibration(10 ** min(exponent, 300), f"{name} = {magnitude:g}")


def _from_keywords(cards: Cards) -> Calibration | None:
    for key in _ZERO_POINTS:
        if (magnitude := number(cards, key)) is not None:
            return _from_zero_point(magnitude, key)
    if (counts := number(cards, "FLUXMAG0") or 0) > 0:
        return _from_zero_point(2.5 * math.log10(counts), "the zero point of FLUXMAG0")
    rate = None
    if (magnitude := number(cards, "MAGZPT")) is not None:
        rate = _from_zero_point(magnitude, "MAGZPT")
    elif (per_angstrom := number(cards, "PHOTFLAM")) and (pivot := number(cards, "PHOTPLAM")):
        flux = per_angstrom * u.erg / u.s / u.cm**2 / u.AA
        rate = Calibration(flux.to_value(u.nJy, u.spectral_density(pivot * u.AA)), "PHOTFLAM and PHOTPLAM")
    elif jansky := number(cards, "PHOTFNU"):
        rate = Calibration(jansky * 1e9, "PHOTFNU")
    if rate is not None:
        seconds = number(cards, "EXPTIME")
        if not seconds or re.search(r"/ *s|s(ec)?\W*-1|cps", str(cards.get("BUNIT", "")), re.IGNORECASE):
            return rate
        return Calibration(rate.njy / seconds, f"{rate.source} over EXPTIME = {seconds:g}")
    if str(cards.get("SURVEY", "")).upper() in ("DECALS", "LEGACYSURVEY", "LS"):
        return Calibration(_NANOMAGGY, "the nanomaggies of the Legacy Surveys")
    return None
