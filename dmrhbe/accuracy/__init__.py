"""Error control: the plan, the audit and the worst-case guarantee."""
