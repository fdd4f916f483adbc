"""Merge clusters into regions as people see them, by a cost fitted on photographs."""
