"""The GPU path: its compiled costs without a GPU (`costs`), and a check for whoever has one (`run`)."""
