"""Forecasts, backtests and their scores."""

from .forecast import Backtest, Forecast, backtest, forecast
from .scores import weighted_interval_score

__all__ = ["Backtest", "Forecast", "backtest", "forecast", "weighted_interval_score"]
