_target_: hippa.matching.unpaired.match_unpaired
