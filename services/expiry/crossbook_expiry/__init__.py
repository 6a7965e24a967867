"""The expiry worker: counts blocks, expires overdue orders and fires dead man's switches."""
