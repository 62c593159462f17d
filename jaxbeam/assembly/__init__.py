"""From members to the equations of a frame: degrees of freedom, supports, and the discretisations."""
