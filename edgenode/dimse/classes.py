"""The UIDs of the SOP classes, other than storage, for which this node is an SCU or an SCP."""

VERIFICATION = "1.2.840.10008.1.1"
STORAGE_COMMITMENT = "1.2.840.10008.1.20.1"
PERFORMED_STEP = "1.2.840.10008.3.1.2.3.3"
WORKLIST = "1.2.840.10008.5.1.4.31"
PATIENT_FIND, PATIENT_MOVE, PATIENT_GET = [f"1.2.840.10008.5.1.4.1.2.1.{n}" for n in (1, 2, 3)]
STUDY_ROOT = STUDY_FIND, STUDY_MOVE, STUDY_GET = [f"1.2.840.10008.5.1.4.1.2.2.{n}" for n in (1, 2, 3)]
# The retired Patient/Study Only model, which old viewers still use.
PATIENT_STUDY_FIND, PATIENT_STUDY_MOVE, PATIENT_STUDY_GET = [
    f"1.2.840.10008.5.1.4.1.2.3.{n}" for n in (1, 2, 3)
]
