"""Judging an adapter by search quality: should one switch to it?"""
