_target_: hippa.solvers.inner.automatic.Automatic
extrapolate: true
sample: null  # null: begin on a sample of the rows where that pays; false: never
