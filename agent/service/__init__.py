"""The gateway and the subarea agent: these join the meter, estimator, store and broker."""
