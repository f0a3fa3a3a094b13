from linestream.cli import main

main()
