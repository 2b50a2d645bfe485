_target_: hippa.solvers.inner.exact.ExactStep
shrink: 0.0  # above 0: near the exact step by this factor at a time, until the rule is met
