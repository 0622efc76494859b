"""The whole predictive distribution of y, of which a forecast's mean and variance are a summary.

| File | Gives |
|---|---|
| `laws`, `integrated` | The distribution of each value by itself: its quantiles, its tail's mean, a rank, the CRPS |
| `nodes` | Such a law for a family, as a mixture over values of the signal |
| `one_step` | The law of each y_t given the data before it, by the grid or by particles |
| `ahead`, `regimes` | An `Outlook`: the joint distribution of the times after the data, from which paths are drawn |
| `horizons` | Forecasts of several steps from each of many origins |
| `restored` | The law of y, from that of its transform |
"""
