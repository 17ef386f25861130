"""A TOML description of an outside simulator, its runs and its report."""

from snpcvx.campaign.results import CampaignResult
from snpcvx.campaign.running import run_campaign

__all__ = ["CampaignResult", "run_campaign"]
