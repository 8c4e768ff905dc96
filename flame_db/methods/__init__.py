"""The matching methods: one folder each, behind `contract.Method`, and named in `table.METHODS`."""
