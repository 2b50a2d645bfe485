_target_: hippa.solvers.inner.automatic.Automatic
extrapolate: true
steps: null  # inner steps in each outer step; null: each solver's own number
sample: null  # null: begin on a sample of the rows where that pays; false: never
