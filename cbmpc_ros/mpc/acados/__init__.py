"""The back end for any smooth task: sequential quadratic programming by a generated solver."""
