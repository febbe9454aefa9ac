"""Families of stationary noise with unit variance."""

from smoothax._noise._arma import AR1, ARMA, White
from smoothax._noise._base import AbstractNoise, as_one_model, check_noise, correlations, toeplitz
from smoothax._noise._matern import Matern
from smoothax._noise._parameters import astype, dtype_of, ravel
from smoothax._noise._spectral import Spectral
