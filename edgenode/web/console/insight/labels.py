"""The labels that the statistics pages show for the names used in reports."""

from edgenode.model.message import N_

TOPICS = {"workload": N_("Workload"), "dose": N_("Dose"), "protocols": N_("Protocol quality")}
QUANTITIES = {
    "total_dlp": N_("DLP per study"),
    "total_dap": N_("DAP per study"),
    "total_air_kerma": N_("Air kerma per study"),
    "fluoro_time": N_("Fluoroscopy time"),
    "ctdivol": "CTDIvol",
    "dlp": N_("DLP per scan"),
    "dap": N_("DAP per exposure"),
    "air_kerma": N_("Air kerma per exposure"),
    "agd": N_("Glandular dose"),
    "exposure_index": N_("Exposure index"),
    "kvp": N_("Tube voltage"),
    "tube_current": N_("Tube current"),
    "exposure_time": N_("Exposure time"),
    "exposure": N_("Current-time product"),
}
# Each column of a study's or a patient's sums, with its unit.
SUMS = {
    "dlp_mgy_cm": (N_("DLP"), "mGy·cm"),
    "dap_gy_cm2": (N_("DAP"), "Gy·cm²"),
    "air_kerma_mgy": (N_("Air kerma"), "mGy"),
    "fluoro_time_s": (N_("Fluoroscopy time"), "s"),
    "agd_left_mgy": (N_("Left breast"), "mGy"),
    "agd_right_mgy": (N_("Right breast"), "mGy"),
    "agd_no_side_mgy": (N_("Glandular dose"), "mGy"),
}
GROUPINGS = {
    "protocol": N_("Protocol"),
    "series": N_("Series"),
    "modality": N_("Modality"),
    "device": N_("Device"),
    "site": N_("Site"),
    "physician": N_("Referring physician"),
}
PHANTOMS = {"head": N_("Head phantom"), "body": N_("Body phantom")}
STAGES = {"node": N_("To the site's node"), "hub": N_("To the hub"), "report": N_("To the signed report")}
