# Every estimator that detects, for comparison:  pipetask run -C anacalShear:all_estimators.py

config.estimators = ["paper", "original", "exact", "second_order", "fourth_order"]

# Any parameter can be changed; this is the paper's own S/N cut.
config.parameters["paper.snr"] = 12.0

# An Estimator from a module of your own runs beside them:
# config.custom["mine"] = "my_module.MY_ESTIMATOR"
# config.estimators.append("mine")
