_target_: hippa.problems.distillation.Distillation
intercept: null  # null: only on real data
ridge: null  # null: cross-validated on real data, 0 where the true map is known
