"""The variational pose estimator of Izadi and Sanyal: it has no noise model and no covariance."""
