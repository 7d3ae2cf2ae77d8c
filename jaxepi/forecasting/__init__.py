"""Forecasts, backtests and their scores."""

from .backtest import backtest
from .forecast import forecast
from .results import Backtest, Forecast
from .scores import weighted_interval_score

__all__ = ["Backtest", "Forecast", "backtest", "forecast", "weighted_interval_score"]
