/* USB's packet filter is accepted, and ignored, as BPF is. It stands in for a tree's usb_pf.c. */
#include <sys/cdefs.h>

struct usb_bus;
struct usb_xfer;

void
usbpf_attach(const struct usb_bus *bus __unused)
{
}

void
usbpf_detach(const struct usb_bus *bus __unused)
{
}

void
usbpf_xfertap(const struct usb_xfer *xfer __unused, int type __unused)
{
}
