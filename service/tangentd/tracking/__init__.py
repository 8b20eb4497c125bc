"""Following the gain as events come, from lines among them. It uses numpy alone, so that `serve` can."""
