"""Exported C under the strictest flags: on this machine with sanitisers, and on a Cortex-M4F that QEMU emulates."""

import shutil
import subprocess

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wdouble-promotion", "-Wshadow", "-Werror"]
SANITISED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
MISSING = [tool for tool in ("arm-none-eabi-gcc", "qemu-system-arm") if not shutil.which(tool)]

# The vector table, and a reset that switches the floating-point unit on. Semihosting gives QEMU the exit status.
_START = """
extern void _start(void);
static void reset(void) { *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; __asm__("dsb; isb"); _start(); }
__attribute__((section(".vectors"), used)) static const struct { unsigned stack; void (*reset)(void); } vectors
    = {0x20100000, reset};
"""


def output(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, f"{command[0]} gave {done.returncode}: {done.stderr[:3000]}"
    return done.stdout


def sanitised(folder, *arguments):
    """What the program prints."""
    output("gcc", *STRICT, *SANITISED, *arguments, "-lm", "-o", "program", folder=folder)
    return output("env", "ASAN_OPTIONS=detect_leaks=0", "./program", folder=folder)


def for_the_target(folder, source, *flags):
    """The object file's bytes of code and constants, those of variables, and the symbols that it needs."""
    output("arm-none-eabi-gcc", *M4F, *STRICT, *(flags or ["-O2"]), "-c", source, "-o", "object.o", folder=folder)
    text, data, bss = map(int, output("arm-none-eabi-size", "object.o", folder=folder).splitlines()[1].split()[:3])
    return text, data + bss, output("arm-none-eabi-nm", "-uj", "object.o", folder=folder).split()


def emulated(folder, *arguments, logging=()):
    """The program's exit status."""
    (folder / "start.c").write_text(_START)
    linking = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-lm", "-o", "program.elf"]
    output("arm-none-eabi-gcc", *M4F, "-O2", "start.c", *arguments, *linking, folder=folder)
    board = ["-M", "mps2-an386", "-display", "none", "-serial", "none", "-monitor", "none", "-nic", "none"]
    command = ["qemu-system-arm", *board, "-semihosting", "-kernel", "program.elf", *logging]
    return subprocess.run(command, cwd=folder, capture_output=True, timeout=60).returncode
