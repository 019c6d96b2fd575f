"""Array mathematics. Nothing here touches a file."""
