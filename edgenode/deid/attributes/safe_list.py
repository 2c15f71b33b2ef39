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


# Of PS3.15 Table E.3.10-1, the numbers that quantitative work needs: diffusion, scaling to real values,
# SUV factors, table speed.
SAFE_PRIVATE = dict(
    map(
        parse_private,
        (
            "0019,GEMS_ACQU_01,23,DS",
            "0019,GEMS_ACQU_01,24,DS",
            "0019,GEMS_ACQU_01,27,DS",
            "0043,GEMS_PARM_01,39,IS",
            "0019,SIEMENS MR HEADER,0C,IS",
            "0019,SIEMENS MR HEADER,0E,FD",
            "0019,SIEMENS MR HEADER,27,FD",
            "01F1,ELSCINT1,26,DS",
            "2001,Philips Imaging DD 001,03,FL",
            "2005,Philips MR Imaging DD 001,0D,FL",
            "2005,Philips MR Imaging DD 001,0E,FL",
            "7053,Philips PET Private Group,00,DS",
            "7053,Philips PET Private Group,09,DS",
        ),
    )
)
