_target_: hippa.align.unpaired.match_unpaired
