"""Problems, peers and scripts that measure ddpjax. Run them as `python -m benchmarks.NAME`."""
