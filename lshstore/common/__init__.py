"""What every layer shares: settings, limits, the registry, payloads, filters and users' inputs."""
