/* Chooses a ready-made test. */
#include "programs.h"

#define USAGE													\
	"usage: %1$s [-bp] [-n FRAMES] MODEL                          two of QEMU's network cards, such as e1000\n" \
	"       %1$s [-bp] [-n FRAMES] ADDRESS ADDRESS                two that are bound to vfio-pci\n"		\
	"       %1$s disk [-i] [-n REQUESTS] [-s BYTES] MODEL [MODEL] a controller, and the disk behind it\n"	\
	"       %1$s attach [-w NAME] MODEL [MODEL]                   any device, and one behind it\n"		\
	"A MODEL is as for QEMU's -device, and may have options.\n"						\
	"-b  makes traffic come in bursts, and stops the cards in the middle of one\n"				\
	"-i  detaches only when the disk is idle\n"								\
	"-p  sends only plain frames, and fills no ring\n"							\
	"-s  is the size of the largest request\n"								\
	"-w  waits for a device or a character device of that name, such as usb/0.2.1\n"

int
main(int argc, char **argv)
{
	const char *test = argc > 1 ? argv[1] : "";
	int status = strcmp(test, "disk") == 0 ? busdma_disk_test(argc - 1, argv + 1) :
	    strcmp(test, "attach") == 0 ? busdma_attach_test(argc - 1, argv + 1) : busdma_ether_test(argc, argv);

	if (status != WRONG_USAGE)
		return (status);
	fprintf(stderr, USAGE, argv[0]);
	return (2);
}
