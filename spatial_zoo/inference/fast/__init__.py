"""The fast engine: approximations that compile no model, and measure their own error."""
