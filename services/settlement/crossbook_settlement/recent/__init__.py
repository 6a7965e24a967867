"""The bounded tables of recently closed orders, fills and account updates."""
