"""Real Envoy, real stores, a scripted upstream and raw clients, all on loopback.

A test compiles a policy (`compiler`), has a running Envoy (`envoy`) open a listener with that plan
(`listener`), and calls it through the `gateway` that comes back. Each call brings the `script` that
the `upstream` is to play, and keeps what the client, the upstream and the access log saw.
"""
