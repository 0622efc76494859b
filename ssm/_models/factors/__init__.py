"""`DynamicFactor`, in `model`; its parameters, in `layout`; and the checks, starts and search of its fits."""
