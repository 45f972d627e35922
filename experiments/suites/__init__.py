"""`qenv suite`: one agent or policy on every scenario."""
