"""Lists what is safe, and what is removed, among the attributes that the standard's table does not cover."""

import re

from edgenode.deid.attributes.rules import tag_of, tags

# Text that a device writes about itself or its technique, and that no operator types.
SAFE_TEXT = tags(
    """
    Manufacturer ManufacturerModelName ManufacturerModelVersion SoftwareVersions DetectorManufacturerName
    DetectorManufacturerModelName SecondaryCaptureDeviceManufacturer SecondaryCaptureDeviceSoftwareVersions
    SecondaryCaptureDeviceManufacturerModelName ApplicationName ApplicationVersion ApplicationManufacturer
    AlgorithmName AlgorithmVersion SegmentAlgorithmName
    ConvolutionKernel FilterType TypeOfFilters CollimatorGridName GridAbsorbingMaterial GridSpacingMaterial
    ImageFilter PlateType PhosphorType PaddleDescription AcquisitionMode
    SequenceName PulseSequenceName ImagedNucleus ReceiveCoilName TransmitCoilName MultiCoilElementName
    ReceiveCoilManufacturerName TransmitCoilManufacturerName TriggerSourceOrType CardiacFramingType
    Radiopharmaceutical Radionuclide RadiopharmaceuticalRoute ContrastBolusRoute EnergyWindowName
    AttenuationCorrectionMethod ReconstructionMethod ScatterCorrectionMethod DetectorLinesOfResponseUsed
    RescaleType ModalityLUTType OutputPower ProcessingFunction SourceIsotopeName
    MIMETypeOfEncapsulatedDocument ListOfMIMETypes DimensionIndexPrivateCreator FunctionalGroupPrivateCreator
    """
)

# Text that other attributes refer to, or that tells items apart: equal values must stay equal.
LABELS = tags(
    """
    StackID OpticalPathIdentifier ReferencedOpticalPathIdentifier FiducialIdentifier TrackingID
    GraphicLayer SegmentLabel BeamName WedgeID BolusID ApplicatorID RangeShifterID SnoutID
    """
)

# The names of contoured structures, which analysis goes by.
STRUCTURE_NAMES = tags("ROIName ROIObservationLabel SegmentLabel")

# Coded strings that a person may type, and which therefore stay only as known words.
TYPED_CODES = tags("ContentLabel")

# Attributes that an option keeps, and that hold anything else only by mistake.
ENUMERATED = {
    tag_of("PatientSex"): {"M", "F", "O"},
    tag_of("SmokingStatus"): {"YES", "NO", "UNKNOWN"},
    tag_of("PatientSexNeutered"): {"ALTERED", "UNALTERED"},
}

# The bytes that stay. Floating-point and long-word arrays (OF, OD, OL, OV) are coordinates, and stay too.
SAFE_BYTES = tags(
    """
    RedPaletteColorLookupTableData GreenPaletteColorLookupTableData BluePaletteColorLookupTableData
    AlphaPaletteColorLookupTableData SegmentedRedPaletteColorLookupTableData
    SegmentedGreenPaletteColorLookupTableData SegmentedBluePaletteColorLookupTableData
    SegmentedAlphaPaletteColorLookupTableData BlendingLookupTableData LUTData
    RecommendedDisplayCIELabValueList WaveformData WaveformPaddingValue
    ChannelMinimumValue ChannelMaximumValue
    TrianglePointIndexList EdgePointIndexList VertexPointIndexList PrimitivePointIndexList
    """
)

# Not in the standard's table, and removed all the same.
REMOVED = tags(
    """
    SpecificCharacterSet EncryptedAttributesSequence PrivateDataElementCharacteristicsSequence
    IssuerOfPatientIDQualifiersSequence IssuerOfAccessionNumberSequence OrderPlacerIdentifierSequence
    OrderFillerIdentifierSequence SourcePatientGroupIdentificationSequence
    GroupOfPatientsIdentificationSequence PatientBirthDateInAlternativeCalendar
    PatientDeathDateInAlternativeCalendar PatientAlternativeCalendar ResponsiblePersonRole
    RequestingPhysicianIdentificationSequence CodingSchemeIdentificationSequence
    DeidentificationMethod DeidentificationMethodCodeSequence LongitudinalTemporalInformationModified
    ExtendedOffsetTable ExtendedOffsetTableLengths EncapsulatedPixelDataValueTotalLength
    """
)

# Commands, file meta, directories, curves and overlays.
REMOVED_GROUPS = frozenset([0x0000, 0x0002, 0x0004, *range(0x5000, 0x5100), *range(0x6000, 0x6100)])


def parse_private(entry: str) -> tuple[tuple[int, str, int], str]:
    """((group, creator, element within the block), VR) of an entry such as `0019,GEMS_ACQU_01,23,DS`."""
    parts = re.fullmatch(r"([0-9A-Fa-f]{3}[13579BDFbdf]),(.+),([0-9A-Fa-f]{2}),(DS|IS|FL|FD|[SU][SL])", entry)
    if not parts:
        raise ValueError(f"{entry!r} is not an odd group, a creator, an element and the VR of a number")
    return (int(parts[1], 16), parts[2], int(parts[3], 16)), parts[4]


# The numbers that quantitative work needs: diffusion, mosaics, slice order and timing, scaling,
# SUV factors and table speed. By group and creator, each element with its VR.
_PRIVATE_NUMBERS = {
    "0019,GEMS_ACQU_01": "23,DS 24,DS 27,DS BB,DS BC,DS BD,DS DF,DS E0,DS",
    "0021,GEMS_RELA_01": "4F,SS 5E,DS",
    "0043,GEMS_PARM_01": "2C,SS 2F,SS 30,SS 39,IS 83,DS",
    "0019,SIEMENS MR HEADER": "0A,US 0C,IS 0E,FD 18,IS 27,FD 28,FD 29,FD",
    "0021,SIEMENS MR SDI 02": "04,DS 1C,IS 42,IS 53,FD",
    "0065,Image Private Header": "09,FD 37,FD 50,DS 58,IS",
    "01F1,ELSCINT1": "26,DS",
    "2001,Philips Imaging DD 001": "03,FL 08,IS 0A,IS 13,SL 18,SL 22,FL 81,IS",
    "2005,Philips MR Imaging DD 001": "0D,FL 0E,FL 71,FL 72,FL 73,FL A0,FL B0,FL B1,FL B2,FL",
    "2005,Philips MR Imaging DD 005": "12,IS 13,IS",
    "2005,Philips MR Imaging DD 006": "96,IS",
    "7053,Philips PET Private Group": "00,DS 09,DS",
}
SAFE_PRIVATE = dict(
    parse_private(f"{block},{entry}")
    for block, entries in _PRIVATE_NUMBERS.items()
    for entry in entries.split()
)

# Enhanced MR keeps each frame's private numbers in these. Only the numbers above stay inside them.
PRIVATE_SEQUENCES = {(0x2005, "Philips MR Imaging DD 005", 0x0F), (0x0021, "SIEMENS MR SDI 02", 0xFE)}

# Canon and Toshiba write the diffusion direction in Image Comments, and nowhere else.
DIFFUSION_COMMENT = re.compile(r"b=\d{1,5}(\((-?\d\.\d{1,6},){2}-?\d\.\d{1,6}\))?", re.ASCII)
