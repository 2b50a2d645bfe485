_target_: hippa.matching.agreement.agreement
max_rounds: 15
refit_on_repairs: true  # a flagged row joins the fit with its new partner, if that is sure
