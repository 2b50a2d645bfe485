# @package _global_
defaults:
  - override /data: phase_retrieval

problem:
  _target_: hippa.problems.PhaseRetrieval
