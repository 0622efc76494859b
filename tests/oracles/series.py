"""The shipped series, as the published analyses transform them."""

import numpy as np
import pandas as pd

import ssm

# In standard errors: the search stops when 1e-7 of log-likelihood is left to gain.
SEARCH_PRECISION = (2 * 1e-7) ** 0.5

NILE = ssm.datasets.load("nile")["flow"]
NILE_ESTIMATES = {"var_irregular": 15099.0, "var_level": 1469.1}
AIRLINE = np.log(ssm.datasets.load("airline")["passengers"])
GDP = 100 * np.log(ssm.datasets.load("us_gdp")["gdp"])
YIELDS = ssm.datasets.load("treasury_yields") / 100
MATURITIES = [0.25, 0.5, 1, 5]
MSFT = ssm.datasets.load("capm_msft")

_belts = ssm.datasets.load("seatbelts")
DRIVERS = np.log(_belts["drivers"])
DRIVERS_EXOG = pd.DataFrame({"law": _belts["law"], "petrol": np.log(_belts["PetrolPrice"])})
