"""Confirm the cover of any list of plants, and then each figure."""

from robustctl.certify.mu.family import checking_cover
from robustctl.certify.worst_case.verdict import verdict_checks

check = checking_cover(verdict_checks)
