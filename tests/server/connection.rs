//! Commands about the connection itself: HELLO, AUTH, SELECT, CLIENT, RESET and QUIT.
