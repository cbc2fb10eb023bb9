"""Methods that return samples: NUTS, tempered SMC and the particle smoother."""
