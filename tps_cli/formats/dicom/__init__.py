"""DICOM files, converted here from mm and from their stored orientation."""
