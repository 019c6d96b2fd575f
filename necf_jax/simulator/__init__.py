"""A physical model of sensors and of the processing behind them."""
