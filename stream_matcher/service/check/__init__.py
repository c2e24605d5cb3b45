"""Whether a cluster is fit for the service. Nothing in this package changes the cluster."""

from stream_matcher.service.check.inspection import check_cluster, warn_of_dangers

__all__ = ["check_cluster", "warn_of_dangers"]
