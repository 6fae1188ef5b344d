//! A stateless gRPC rate limit service over Redis.
