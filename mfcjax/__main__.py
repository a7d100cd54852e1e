from mfcjax.cli import main

main()
