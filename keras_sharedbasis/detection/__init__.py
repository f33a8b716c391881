"""Faster R-CNN, Mask R-CNN and RetinaNet on shared backbones. Boxes are (x0, y0, x1, y1)."""
