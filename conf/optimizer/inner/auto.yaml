_target_: hippa.solvers.inner.automatic.Automatic
extrapolate: true
