"""Reading options: our own, nlpsol's and Ipopt's."""
