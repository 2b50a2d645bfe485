_target_: hippa.models.orthogonal.Orthogonal
