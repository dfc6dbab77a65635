"""Drawing arrays with matplotlib, which is imported only when a picture is made."""
