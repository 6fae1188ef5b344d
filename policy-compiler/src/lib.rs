//! Compiles rate limit policies into Tokenweir's plugin config.
